"""The derivatives of a solved batch.

`envelope` defines all of them, as a torch expression. It takes the terms of scaled weights from
`weighing`, those of mass that stays from `staying`, and second derivatives from `support`.
`gradients` computes the first derivatives faster, and `autograd` is the Function that calls both.
`indexing` finds the plans' arcs in the inputs, and has a few operations on tensors.
"""
