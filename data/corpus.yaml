# A manifest for the open motion sets, packed as cmu/ and motion/NAME/ under one root. docs/data.md lists them.
format_version: 1
include: [cmu, motion]
splits:
  val: [motion/accad/subject_male2, motion/mhad/subject_s11]
  test: [motion/hdm05, motion/crafts]
weights:
  motion/mhad: 0.3  # a few actions on the spot, many times over
ignore_joints:
  motion/mhad: [left_wrist, right_wrist]
  motion/cmu_daz: [right_wrist, left_foot, right_foot]
