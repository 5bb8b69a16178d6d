"""Files, frames and formulas in; checked arrays out. Each part imports only those above it.

files       a file's bytes to a frame
columns     a frame to plain columns
formula     text to terms
study       who is in the study
encoding    terms to columns
arrays      the columns that the models read
"""
