"""The default model's parts that are fitted without gradient descent.

    log hazard(t | x) = baseline(t) + anchor(x, t) + share * (network(x, t) - anchor(x, t))

The anchor is a penalised Cox model, whose effects change with time only on evidence. The share of the
network's departure from it is the one that held-out rows ask for. Functions of time are cosine series, as in
`methods.anchored`.
"""
