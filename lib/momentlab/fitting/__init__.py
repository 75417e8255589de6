"""From counts to rates, by the exact likelihood.

Read `table` (the columns, from a mapping, a DataFrame or a CSV file), then `observations` (the series in them), then
`likelihood` (the product of the chances of their steps), then `maximum` (the search, and its appraisal).
"""
