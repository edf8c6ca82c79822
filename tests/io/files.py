import egpjax as egp


def read(folder, content, **options):
    (folder / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    return egp.read_inspections(folder / "file", **options)


def triples(readings):
    units = [readings.labels[i] for i in readings.unit]
    return list(zip(units, readings.time.tolist(), readings.value.tolist(), strict=True))
