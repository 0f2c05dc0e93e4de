# Convolution filters and the penalty of a least-squares classifier on MNIST
model:
  class_path: ConvolutionTuning
  init_args:
    method:
      class_path: Newton
      init_args:
        max_products: 10
data:
  class_path: MNIST
  init_args:
    root: data
    inner_samples: 1000
    outer_samples: 10000
    dtype: float64
trainer:
  max_steps: 12
