# A body's pose and its foot contacts from the 2D keypoints of a video.
method: {name: keypoints-sequence, network: {dilations: [1, 2, 4, 1, 1], dropout: 0.0}}
data: {name: sampled, batch_size: 32, window: 24, lively: 0.5, stretch: 1.3, reclining: 0.02, seated: 0.04, random_hands: false}
optim: {lr: 2.0e-3, weight_decay: 0.05, betas: [0.9, 0.98]}
trainer: {max_steps: 9000, gradient_clip_val: 1.0}
