"""From a function written in torch to trees of the operations that text may use."""
