# Motion capture from one video: a small network, pretrained on generated people, that adapts to each clip.
method: {name: mocap}
data: {name: clips, batch_size: 384, rendered: 0.03, prefetch: true}
optim: {lr: 2.0e-3, weight_decay: 0.05, betas: [0.9, 0.99], warmup_steps: 200}
trainer: {max_steps: 6800, gradient_clip_val: 1.0}
