# stnp for a simulator with covariates, np for any other.
name: null
