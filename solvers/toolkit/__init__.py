"""What the built-in solvers share, so that their times compare methods and not code.

P start points train side by side, each with its own parameters. Paths have the axes
(time, point, path, ...), and every parameter and buffer has its point axis second too. In memory
the path axis comes last: it is the long one, so elementwise kernels vectorise over it.

Once a path is known, the networks of all time steps and start points are one batched product. Their
derivatives by x are in closed form, so autograd never differentiates twice, and where nothing reads
Z only the one along sigma dW is computed. A start point that stops or diverges leaves every tensor.
"""
