"""What the experiment scripts share: the harness, the peers, and further problems."""
