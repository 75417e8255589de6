"""Finite state projection (Munsky and Khammash, 2006): the master equation on a finite set of states.

This is machinery, and answers no user's question by itself. The exact methods stand on it, and the closures use it to
look for impossible rates. It has one mechanism for each of two ideas:

    states/   which states are kept, the generator on them, its linear algebra, and how the set grows
    steps/    following probability through time, by Kolmogorov's forward equation

`reachability` is the smallest use of both, and a good place to start.
"""
