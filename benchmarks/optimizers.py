"""Campaign, Optuna's GPSampler and Ax at their defaults, each as a generator of the results of its runs."""

import logging

from hrk_torch import Campaign, Categorical


def ours(problem, budget, seed):
    goals = problem.goals
    spec = {"goal": goals} if len(goals) > 1 else {"goal": next(iter(goals.values())), "output": next(iter(goals))}
    constraints = {name: (None, high) for name, high in problem.limits.items()}
    campaign = Campaign(problem.space, constraints=constraints, seed=seed, **spec)
    for _ in range(budget):  # it is not told the budget, since the peers are not
        runs = campaign.ask()
        result = problem.simulator(runs[0])
        campaign.tell(runs, [result])
        yield result


def optuna(problem, budget, seed):
    from optuna import create_study
    from optuna.samplers import GPSampler

    def suggest(trial, name, one):
        if isinstance(one, Categorical):
            return trial.suggest_categorical(name, one.levels)
        return trial.suggest_float(name, one.low, one.high, log=one.log)

    logging.getLogger("optuna").setLevel(logging.ERROR)
    study = create_study(directions=list(problem.goals.values()), sampler=GPSampler(seed=seed))
    for _ in range(budget):
        trial = study.ask()
        result = problem.simulator({name: suggest(trial, name, one) for name, one in problem.space.items()})
        for name, high in problem.limits.items():
            trial.set_constraint(name, result[name] - high)
        study.tell(trial, [result[name] for name in problem.goals])
        yield result


def ax(problem, budget, seed):
    from ax import ChoiceParameterConfig, Client, RangeParameterConfig

    def parameter(name, one):
        if isinstance(one, Categorical):
            return ChoiceParameterConfig(name=name, parameter_type="str", values=list(one.levels), is_ordered=False)
        scaling = "log" if one.log else None
        return RangeParameterConfig(name=name, parameter_type="float", bounds=(one.low, one.high), scaling=scaling)

    logging.disable(logging.WARNING)
    client = Client(random_seed=seed)
    client.configure_experiment([parameter(*pair) for pair in problem.space.items()])
    objective = ", ".join(f"-{name}" if goal == "minimize" else name for name, goal in problem.goals.items())
    client.configure_optimization(objective, [f"{name} <= {high}" for name, high in problem.limits.items()])
    for _ in range(budget):
        ((index, run),) = client.get_next_trials(1).items()
        result = problem.simulator(run)
        client.complete_trial(index, {name: result[name] for name in [*problem.goals, *problem.limits]})
        yield result
    logging.disable(logging.NOTSET)
