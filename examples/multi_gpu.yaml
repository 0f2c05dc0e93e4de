# Lay this over any config: rbo run --config few_shot/mini_imagenet --config examples/multi_gpu.yaml
trainer:
  accelerator: cuda
  devices: -1  # all of this node's GPUs
  strategy: ddp
  precision: bf16-mixed
