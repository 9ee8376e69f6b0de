project: inp-lightning
entity: null
group: null # by default, runs that differ only in seed share a group
tags: []
mode: auto # as WANDB_MODE or `wandb offline` says; else online with a key and offline without
