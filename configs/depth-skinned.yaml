# The baseline for depth: the skinned body fitted by articulated ICP, with weights tuned on the validation split.
method: {name: depth-skinned}
data: {name: clothed}
