"""How the core is made fast: padded tables, blocks, warm starts, compilation and parallel work. No statistics."""
