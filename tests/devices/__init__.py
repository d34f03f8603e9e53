"""Every public call, on tensors that are not on the CPU.

`calls` is the table of calls: add a row for each new name or option. `run` compares each row with
the CPU, on one kind of device, and `test_devices` starts it in a process for each kind.
`tensors` draws their inputs, and `simulated` is the device that stands in for a GPU.
`ranks`, `trainers` and `transfers` have the checks that need more than a row.
"""
