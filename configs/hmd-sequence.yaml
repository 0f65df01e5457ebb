# A whole body and its foot contacts from a headset recording, with a second of the future in view.
method: {name: hmd-sequence}
data: {name: sampled, batch_size: 20, window: 48, lively: 0.5, stretch: 1.3, reclining: 0.05, seated: 0.04, random_hands: false}
optim: {lr: 2.0e-3, weight_decay: 0.1, betas: [0.9, 0.98]}
trainer: {max_steps: 6500, gradient_clip_val: 1.0}
