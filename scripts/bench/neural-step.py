"""PyTorch's side of neural-step.ts: the same network, weights, batches and losses, with embeddings shared alike.

Reads the JSON file that is its argument and prints the first batch's loss. Then, for each line of stdin, it takes a
step on every batch and prints the milliseconds of one.
"""
import json
import sys
import time

import torch
from torch.nn.functional import embedding_bag, relu

with open(sys.argv[1]) as file:
    given = json.load(file)
width, layout = given["architecture"]["width"], given["layout"]
initial = torch.tensor(given["weights"]).view(-1, width)
parameters = []


def parameter(at, rows):
    parameters.append(initial[at : at + rows].clone().requires_grad_())
    return parameters[-1]


def biased(layer):
    return parameter(layer["at"], layer["inputs"]), parameter(layer["at"] + layer["inputs"], 1)


sets = [(biased(s["first"]), biased(s["second"]), parameter(s["projection"]["at"], width)) for s in layout["sets"]]
pooled_bias = parameter(layout["pooledBias"], 1)
head = [biased(layer) for layer in layout["head"]]
output = parameter(layout["output"], 2)
optimizer = torch.optim.Adam(parameters, 1e-4)


def as_tensors(item):
    if isinstance(item, dict):
        return {name: as_tensors(value) for name, value in item.items()}
    if isinstance(item, list):
        return [as_tensors(value) for value in item] if item and isinstance(item[0], dict) else torch.tensor(item)
    return item


def product(sparse, dense, values=None):
    weights = sparse["values"].float() if values is None else values
    indexes, starts = sparse["indexes"].long(), sparse["starts"].long()
    return embedding_bag(indexes, dense, starts, mode="sum", per_sample_weights=weights)


def loss_of(batch):
    rows = pooled_bias
    for ((first, first_bias), (second, second_bias), projection), each in zip(sets, batch["sets"]):
        hidden = relu(torch.addmm(second_bias, relu(product(each["elements"], first) + first_bias), second))
        rows = rows + product(each["pool"], hidden @ projection)
    rows = relu(rows)
    for matrix, bias in head:
        rows = relu(torch.addmm(bias, rows, matrix))
    outputs = rows @ output[0] + output[1, 0]
    squashed = outputs.sigmoid() if given["architecture"]["hasSigmoid"] else outputs
    values = (batch["offsets"] + batch["gains"] * squashed).exp()[:, None]
    total = 0
    for loss in batch["losses"]:
        options, factors = loss["options"], loss["terms"]["values"].float()
        added = product(loss["terms"], values, relu(factors))[:, 0] + 1e-30
        subtracted = product(loss["terms"], values, relu(-factors))[:, 0] + loss["targets"] + 1e-30
        squares = (added.log() - subtracted.log() if options["isRelative"] else added - subtracted) ** 2
        size = (squares + 0.05**2).sqrt().mean() if options["isMeanAbsolute"] else (squares.mean() + 1e-12).sqrt()
        total = total + options["weight"] * size
    return total


batches = as_tensors(given["batches"])
print(loss_of(batches[0]).item(), flush=True)
for _ in sys.stdin:
    started = time.perf_counter()
    for batch in batches:
        optimizer.zero_grad(set_to_none=True)
        loss_of(batch).backward()
        optimizer.step()
    print(1000 * (time.perf_counter() - started) / len(batches), flush=True)
