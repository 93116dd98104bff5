"""Share a 100 Mbit/s link among voice, video and bulk flows. Each class has its own utility."""

import symalloc

problem = symalloc.Problem(
    eta={
        "voice": "w*Min(y, need)",  # worth nothing beyond the codec's rate
        "video": "w*(1 - exp(-y/need))",  # quality saturates
        "bulk": "w*log(y)",  # proportional fairness
    },
    mu="delay*x/(buffer - x)",  # the M/M/1 delay in the class's queue
    phi="overhead*x",
    users={
        "class": ["voice", "voice", "video", "video", "video", "bulk", "bulk"],
        "w": [20, 20, 60, 45, 30, 6, 3],
        "need": [0.5, 1, 15, 8, 4, 0, 0],
    },
    classes={
        "class": ["voice", "video", "bulk"],
        "overhead": [1.3, 1.05, 1.02],
        "delay": [5, 2, 0.1],
        "buffer": [10, 90, 100],
        "upper": [10, 90, 100],
    },
    capacity=100,
)
solution = symalloc.solve(problem)
print(solution)
print("Rates:", solution.y.round(2))
print("One more Mbit/s would go to:", solution.marginal_allocation.round(3))
