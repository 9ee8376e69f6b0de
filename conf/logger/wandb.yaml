project: inp-lightning
entity: null
group: null # by default, runs that differ only in seed share a group
tags: []
mode: auto # WANDB_MODE if set; else online with a key and offline without
