"""From a file or a frame to a `Table` of cells, and from its columns to numbers and times.

    sources -> text, workbook, matlab -> layout -> Table -> numbers, times -> records -> Data
                                         -> numbers, quantities -> sweeps -> FrequencyData

`sources.read_table` and `numbers.read_numbers` do not depend on what the columns mean, and serve
any reader of tables. Most modules here import pandas, so `import daejax` reaches only `request`
and `names`.
"""
