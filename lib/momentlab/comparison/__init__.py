"""Every method on one model, side by side. This joins the methods to the report. Read in this order:

ranking.py     `compare`, and its result: the errors, the best method first
answers.py     what each method answers, or why it is left out
long_run.py    how a method that steps through time is brought to the long run
estimates.py   each method's error, with no exact answer, and whether limits or extinction spoil that estimate
verdict.py     which method to recommend, and what a table of errors would hide
chart.py       the figure
"""
