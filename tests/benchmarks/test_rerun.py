PAGE = """# Results

    python benchmarks/rerun.py DATA

## Poses

Some text,
    which goes on indented.

    python -c "print(open('DATA/table.csv').read())"  # 1 second
    python -c "raise SystemExit(3)"

### More

```sh
# a remark
python -c "import os; print(os.path.exists('benchmarks/encoders.py'))"
```

```text
    no command
```

## Driving

    navigate laps=1 \\
        seed=2
"""


def test_the_pages_commands_run_by_section_and_a_failure_stops_nothing(script, tmp_path, capsys):
    (page := tmp_path / "results.md").write_text(PAGE)
    (data := tmp_path / "my data").mkdir()
    (data / "table.csv").write_text("x,y")
    main, given = script("rerun").main, [str(data), f"--page={page}", f"--folder={tmp_path}/out"]
    assert main([*given, "--list"]) == 0
    listed = capsys.readouterr().out.splitlines()
    assert [line.partition(":")[0] for line in listed] == ["Poses", "Poses", "More", "Driving"]
    assert listed[-1] == "Driving: pit30m-retrieval navigate laps=1 seed=2"
    assert main([*given, "poses"]) == 1
    assert "3 commands ran, and 1 failed" in capsys.readouterr().out
    assert "\nx,y\n" in (tmp_path / "out/poses.log").read_text()
    assert (tmp_path / "out/more.log").read_text().endswith("True\n")
