"""Reading what users hand in, and writing what they keep. All but `dates` is quick to import.

text          any text file, whatever its encoding
numbers       numbers in text, and the doubts about them
dates         dates and durations
yaml_json     parameter files and grids
spreadsheet   CSV files
markdown      text for a page
storage       folders of results, and their format
"""
