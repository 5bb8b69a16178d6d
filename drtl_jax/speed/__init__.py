"""How the core is made fast: padded tables, blocks, pilots, compilation and parallel work. No statistics."""
