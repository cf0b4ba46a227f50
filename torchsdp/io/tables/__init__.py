"""The table reader that all delimited formats share: cells, delimiters, headers and typed columns."""
