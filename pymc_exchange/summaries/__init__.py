"""What a paper reports of a network: its edges, the evidence for each, and centrality."""
