"""The paper's experiments, comparisons with other tools, and the `hyperocp` command."""
