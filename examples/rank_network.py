"""Rank a directed network: which pages are good lists (hubs), and which are worth listing (authorities)?

python examples/rank_network.py [--nodes 2000] [--plot ranking.png]
"""

import argparse

import networkx as nx

import gmfdist

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--nodes", type=int, default=2000)
parser.add_argument("--plot", metavar="FILE")
args = parser.parse_args()

web = nx.DiGraph(nx.scale_free_graph(args.nodes, seed=1))
web = nx.relabel_nodes(web, lambda k: f"page-{k}")

ranking = gmfdist.network(web, "resolvent", between=[("page-5", "page-0")])

print(f"α = {ranking.alpha:.4g}, every hub score within {ranking.hub.bound:.0e}")
for hub, authority in zip(ranking.hub.top(5), ranking.authority.top(5), strict=True):
    print(f"hub {hub.node:<10} {hub.score:7.3f}    authority {authority.node:<10} {authority.score:7.3f}")
(link,) = ranking.between
print(f"{link.source} → {link.target}: {link.value:.8f} ± {link.bound:.0e}")

if args.plot:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    sides = [
        (ranking.hub, web.out_degree, "hub", "out"),
        (ranking.authority, web.in_degree, "authority", "in"),
    ]
    for axes, (scores, degree, name, way) in zip(figure.subplots(1, 2), sides, strict=True):
        nodes, values = scores.nodes[scores.resolved], scores.values[scores.resolved]
        axes.loglog([degree[node] for node in nodes], values, ".", alpha=0.4)
        axes.set(xlabel=f"{way}-degree", ylabel=f"{name} score")
    figure.suptitle("Pages of one degree differ by the company they keep")
    figure.savefig(args.plot, dpi=90)
