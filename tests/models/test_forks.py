import multiprocessing

import pytest

import qsurv_jax as qs
from tests.analysis.known import cohort, known, true_hazard


def predict(model, pipe):
    try:
        pipe.send(len(model.median(cohort(5))))
    except RuntimeError as error:
        pipe.send(str(error))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_refuses_a_network_but_not_cox():
    import jax

    jax.devices()
    context, answers = multiprocessing.get_context("fork"), []
    for model in (known(cohort(), true_hazard), qs.fit_reference(cohort())):
        ours, theirs = context.Pipe()
        worker = context.Process(target=predict, args=(model, theirs), daemon=True)
        worker.start()
        assert ours.poll(120)
        answers.append(ours.recv())
        worker.join()
    assert "get_context('spawn')" in answers[0] and answers[1] == 5
