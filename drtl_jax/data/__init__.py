"""Files, frames and formulas in; checked arrays out."""
