import qsurv_jax as qs
from experiments import demo
from tests.cohorts import cohort


def test_the_demo_saves_a_model_a_picture_and_a_held_out_report(tmp_path):
    frame = cohort(300).assign(time=lambda rows: rows["time"] * 30)
    scores = demo.run(frame, tmp_path, intervals=4, hidden=(8,), epochs=3, ensemble=1, progress=False)
    assert list(scores.index) == ["QSurv", "Penalised Cox", "Linear Cox", "Kaplan-Meier"]
    assert len(qs.load(tmp_path / "model").outcome) == 240
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "the 60 held-out rows" in page
    assert "on 60 records" in (tmp_path / "calculator.html").read_text(encoding="utf-8")
    assert f"{scores['concordance']['QSurv']:.3f}" in page
