# Regression on your own SPD matrices: give --data.matrices FILE [--data.targets FILE]
model:
  class_path: SPDRegression
  init_args:
    widths: [10]
    regularization: 0.01
    method:
      class_path: rbo_lightning.Method
      init_args:
        outer:
          class_path: Descent
          init_args:
            lr: 0.5
data:
  class_path: SPDArrays
  init_args:
    regression: true
    splits: 5
trainer:
  max_steps: 50
