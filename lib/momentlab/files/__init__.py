"""Reading what users hand in, and writing what they keep. All of it is quick to import.

text          any text file, whatever its encoding
yaml_json     parameter files and grids
spreadsheet   CSV files
markdown      text for a page
storage       folders of results, and their format
"""
