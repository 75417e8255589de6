"""The model, and what every method is built on. Read in this order:

    symbolic/   the model as the user writes it
    numeric/    the same model as numbers
    moments/    the algebra of moments, and the questions that every result answers

`work` looks after long calculations: progress bars, threads and Ctrl-C.
"""
