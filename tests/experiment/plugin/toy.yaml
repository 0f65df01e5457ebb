method: {name: toy}
data: {name: clouds, batch_size: 8}
optim: {lr: 0.01, warmup_steps: 2}
trainer: {max_steps: 12, log_every_n_steps: 1, enable_progress_bar: false}
wandb: {mode: disabled}
body: open-reduced
