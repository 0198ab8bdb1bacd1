"""Labels on a graph, with a table for each site and a coupling for each edge."""
