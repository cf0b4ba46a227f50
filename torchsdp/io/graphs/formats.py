"""The names of the graph formats, apart from their readers so that --help loads nothing."""

GRAPH_FORMATS = (
    *("gset", "rudy", "mtx", "dimacs", "metis", "pajek"),
    *("edgelist", "csv", "tsv", "matrix", "adjlist", "sif"),
    *("graphml", "gexf", "gml", "g2o", "npz"),
)
