"""The encoded columns of both samples, as the models and the derived quantities ask for them."""
