# lig for a model with a latent variable, and otherwise the best acquisition that the model supports.
name: null
