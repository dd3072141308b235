"""Run benchmarks: python -m benchmarks [NAME ...] [--quick]."""

import argparse
import time
import warnings
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from benchmarks import (
    accuracy,
    answering,
    backwards,
    criteria,
    embeddings,
    features,
    further,
    hrk_paper,
    many_runs,
    noisy,
    noisy_loops,
    operations,
    optimization,
    population,
    questions,
    rational_paper,
    shp,
    speed,
    stochastic,
    tolerances,
    waiting,
    yardsticks,
)
from benchmarks.common import BENCHMARKS, Settings

MODULES = (
    speed,
    operations,
    answering,
    waiting,
    backwards,
    many_runs,
    yardsticks,
    population,
    accuracy,
    features,
    embeddings,
    further,
    noisy,
    noisy_loops,
    stochastic,
    criteria,
    optimization,
    tolerances,
    questions,
    shp,
    hrk_paper,
    rational_paper,
)  # importing them fills BENCHMARKS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(BENCHMARKS)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, as a smoke test: the figures mean nothing")
    parser.add_argument("--threads", type=int, default=1, help="for us and for every peer")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("results"), help="folder for figures")
    parser.add_argument("--data", type=Path, help="folder of simulators' tables, embeddings, or hetGP's data sets")
    parser.add_argument("--lgbb", type=Path, help="your copy of NASA's booster table: mach, alpha, beta, lift")
    parser.add_argument("--deep-gp", type=Path, metavar="PYTHON", help="an interpreter that has dgpsi")
    parser.add_argument("--device", default="cpu", help="for our models in fit_time and batches, such as cuda")
    parser.add_argument("--baseline", type=Path, metavar="FOLDER", help="a checkout of another commit, for waiting")
    args = parser.parse_args()
    if unknown := set(args.names) - BENCHMARKS.keys():
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device. Install a CUDA build of torch, or leave out --device")
    settings = Settings(
        args.quick, args.threads, args.out, args.data, args.lgbb, args.deep_gp, args.device, args.baseline
    )
    warnings.simplefilter("ignore")  # the peers are talkative
    torch.set_num_threads(args.threads)
    with threadpool_limits(args.threads):
        for name in args.names or BENCHMARKS:
            print(f"\n## {name}: {BENCHMARKS[name].__doc__}", flush=True)
            torch.manual_seed(0)
            start = time.perf_counter()
            BENCHMARKS[name](settings)
            print(f"({time.perf_counter() - start:.0f} s on {args.threads} thread(s))", flush=True)


if __name__ == "__main__":
    main()
