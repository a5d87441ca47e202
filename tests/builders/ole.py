"""Write an OLE container, as Microsoft's MS-CFB describes it, with sectors of 4096 bytes."""

import struct

SECTOR, SMALL, END, FREE = 4096, 64, 0xFFFFFFFE, 0xFFFFFFFF


class Chains:
    """Sectors of one size, and the table that links them."""

    def __init__(self, size):
        self.size, self.content, self.links = size, bytearray(), []

    def add(self, data):
        first, count = len(self.links), -(-len(data) // self.size)
        self.content += data.ljust(count * self.size, b"\0")
        self.links += [*range(first + 1, first + count), END] * bool(count)
        return first if count else END

    def table(self):
        return struct.pack(f"<{len(self.links)}I", *self.links)


def write(path, streams):
    """Store bytes under names such as 'ImageInfo/Angles'."""
    large, small = Chains(SECTOR), Chains(SMALL)
    entries = {"": {"kind": 5}}
    for name, data in streams.items():
        folder = name.rpartition("/")[0]
        entries.setdefault(folder, {"kind": 1})
        start = (large if len(data) >= SECTOR else small).add(data)
        entries[name] = {"kind": 2, "start": start, "size": len(data)}
    entries[""] |= {"start": large.add(bytes(small.content)), "size": len(small.content)}
    for number, (name, entry) in list(enumerate(entries.items()))[1:]:
        parent = entries[name.rpartition("/")[0]]
        entry["next"], parent["child"] = parent.get("child", FREE), number
    directory = b""
    for name, entry in entries.items():
        label = (name.rpartition("/")[2] or "Root Entry").encode("utf-16-le")
        links = FREE, entry.get("next", FREE), entry.get("child", FREE)
        place = entry.get("start", 0), entry.get("size", 0)
        directory += struct.pack(
            "<64sHBB3I36xIQ", label, len(label) + 2, entry["kind"], 1, *links, *place
        )
    starts = large.add(directory), large.add(small.table().ljust(SECTOR, b"\xff"))
    tables = list(range(len(large.links), len(large.links) + len(large.links) // 1000 + 1))
    large.links += [0xFFFFFFFD] * len(tables)
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H6x9I109I",
        *(0x3E, 4, 0xFFFE, 12, 6),
        *(-(-len(directory) // SECTOR), len(tables), starts[0], 0, SECTOR, starts[1], 1, END, 0),
        *(tables + [FREE] * 109)[:109],
    )
    table = large.table().ljust(len(tables) * SECTOR, b"\xff")
    path.write_bytes(header.ljust(SECTOR, b"\0") + large.content + table)
