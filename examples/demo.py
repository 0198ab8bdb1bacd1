"""Simulate a field on the 10 x 30 torus, and infer J and h by each of the three methods."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_exchange as px


def main():
    graph = px.lattice((10, 30), periodic=True)
    y = px.IsingFamily(graph).sample(np.random.default_rng(2006), 0.3, 0.0)
    print("The field was simulated at J = 0.3 and h = 0. The first run also compiles the kernels.")
    for step in (px.ExchangeStep, px.SAVMStep, px.MAVMStep):
        with pm.Model():
            J = pm.Uniform("J", 0, 1)
            h = pm.Uniform("h", -1, 1)
            px.Ising("y", J, h, graph=graph, observed=y)
            idata = pm.sample(step=step(), chains=4, random_seed=1)
        print(f"\n{step.__name__}\n{az.summary(idata, round_to=3).to_string()}\n")


if __name__ == "__main__":
    main()
