accelerator: cpu
devices: 1
num_nodes: 1
precision: 32-true # or bf16-mixed, 16-mixed
force_device: false # true keeps even a small model on the GPU
