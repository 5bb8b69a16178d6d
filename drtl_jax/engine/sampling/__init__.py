"""How the rows were drawn, and how they are split or drawn again."""
