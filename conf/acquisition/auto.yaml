# lig where the model has a latent, and otherwise the best that it can work with.
name: null
