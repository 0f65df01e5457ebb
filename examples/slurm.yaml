# What each job asks of the cluster:  lightning-fit train hmd-paper data.root=/data/amass --slurm examples/slurm.yaml
nodes: 2
gpus_per_node: 4
cpus_per_task: 8
time: 04:00:00
# partition: gpu
# account: my-lab
