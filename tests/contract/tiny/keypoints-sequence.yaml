# The keypoints' sequence network, a few seconds long.
method: {name: keypoints-sequence, network: {width: 16, dilations: [1]}}
data: {name: sampled, batch_size: 4, window: 5, val_samples: 16}
