# The skinned body fitted to depth, from one start.
body: open-reduced
method: {name: depth-skinned, metric_points: 300, keyframes: 1, headings: 1, start_poses: 1, polish: 0, steps: 1}
data: {name: clothed, clips: 3, clip_frames: 4, max_samples: 11}
