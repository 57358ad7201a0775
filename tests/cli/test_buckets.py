"""The command's outputs on a bucket, for which memory stands in."""

import fsspec


def test_a_model_and_its_predictions(qsurv, tiny, draw, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    draw(100, 0).to_csv("cohort.csv", index=False)
    bucket, fit = f"memory://{tmp_path.name}", f"fit cohort.csv --time days --event died {tiny} --out"
    assert qsurv(fit, f"{bucket}/model").status == 0
    assert qsurv(f"predict {bucket}/model cohort.csv --times 100 --out {bucket}/risks.csv").status == 0
    assert len(fsspec.filesystem("memory").read_text(f"{bucket}/risks.csv").splitlines()) == 101
    refused = qsurv(fit, "nowhere://bucket/model")
    assert refused.refused("cannot be reached") and "Read 100 rows" not in refused.err
    assert [path.name for path in tmp_path.iterdir()] == ["cohort.csv"]
