"""Models from SBML files (Levels 2 and 3), through python-libsbml, which is imported only when a file is read.

Read `reader` first: it turns reactions into transitions. `document` opens a file and refuses what has no meaning for
a Markov chain, `quantities` says what each name stands for, and `mathml` turns a formula into SymPy and into text.
`units` turns amounts into counts.
"""
