"""The NP, SNP and STNP as the Interactive Neural Process paper gives them."""
