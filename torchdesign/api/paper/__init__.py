"""The paper's flow and swarm as ready loops."""
