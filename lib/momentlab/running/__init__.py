"""Running notebooks, singly and in batches. Knows papermill and no mathematics.

A command's way through the folder, which is also the order in which to read it:

    notebooks, cells    find a notebook, and read its parameters
    files               read the values in a parameter file or a grid
    jobs                one notebook at one set of values, in a form that can be sent to another machine
    execute             run one job, in a kernel of its own, with forking (a quicker way to start one)
    pools               run many, here or on a cluster
    run                 `momentlab run`, with agreement (did the results change?) and gallery (the page over them)
    sweep               `momentlab sweep`, which also gathers the tables of all its runs
    figure              `momentlab figure`
    copies              `momentlab copy`
"""
