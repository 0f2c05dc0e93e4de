# Convolution filters and the penalty of a least-squares classifier on MNIST
model:
  class_path: rbo_lightning.tasks.ConvolutionTuning
  init_args:
    method:
      class_path: rbo_lightning.methods.Newton
      init_args:
        max_products: 10
data:
  class_path: rbo_lightning.data.MNIST
  init_args:
    root: data
    inner_samples: 1000
    outer_samples: 10000
    dtype: float64
trainer:
  max_steps: 12
