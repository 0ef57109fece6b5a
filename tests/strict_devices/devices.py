"""EA devices, written from the manuals alone, that refuse whatever a manual forbids.

They import nothing of the product, so a misreading in its object lists or its simulator does not repeat here.
"Guide" is EA's programming guide of 2015, and "cards" is the interface cards' manual of 2009.
"""

import struct

FULL = 0x6400
UNDEFINED, WRONG_LENGTH, NO_ACCESS, IS_LOCAL = 0x07, 0x08, 0x09, 0x0F
TOO_HIGH, TOO_LOW, BAD_TIME, NOT_IN_STANDBY, NO_FUNCTION, NOT_POSSIBLE = 0x30, 0x31, 0x32, 0x33, 0x36, 0x38

# Guide 3.4: the first and the last word of each range, and the device's step in counts.
SUPPLY_TIMES = [(0x0001, 0x1387, 1), (0x43E8, 0x576F, 1), (0x803C, 0x8E0F, 1), (0xC03C, 0xD76F, 1)]
RISE_TIMES = [(0x201E, 0x2063, 1), (0x2064, 0x23DE, 10), (0x3064, 0x33DE, 10), (0x6064, 0x63DE, 10)]
RISE_TIMES += [(0x7064, 0x70C8, 1)]
PULSE_TIMES = [(0x2032, 0x23B6, 50), (0x3064, 0x33E3, 5), (0x6064, 0x63E7, 1), (0x7064, 0x73E7, 1)]
PULSE_TIMES += [(0x4064, 0x43E7, 1), (0x9064, 0x93E8, 1)]


class Refusal(Exception):
    """The device answers with this error code."""


def require(condition, code):
    if not condition:
        raise Refusal(code)


def rounded_time(word, ranges):
    for first, last, step in ranges:
        if first <= word <= last:
            return word - (word - first) % step
    raise Refusal(BAD_TIME)


class Device:
    """What all series share. ``words`` has the writable numbers, and ``bits`` the objects with a mask."""

    clears_alarms_on_read = True  # guide 3.8.2, V: the loads and the PS 8000

    def __init__(self, name, ratings):
        texts = {0: name, 1: "10000001", 6: "15200768", 7: "", 8: "EA", 9: "V3.01 09.08.06"}
        texts |= {10: "IF-R1", 11: "10100001", 12: "33100213", 13: "V3.01"}
        self.texts = {number: text.encode() for number, text in texts.items()}
        self.text_lengths = dict.fromkeys(texts, 16)
        self.fixed = {number: struct.pack(">f", value) for number, value in ratings.items()}
        self.fixed |= {71: bytes(6), 77: bytes(6)}
        self.words, self.bits, self.masks = {}, {54: 0}, {54: 0x11}
        self.is_local = False
        self.writes, self.refused_writes = [], []

    @property
    def is_on(self):
        return bool(self.bits[54] & 0x01)

    @property
    def is_remote(self):
        return bool(self.bits[54] & 0x10)

    def state(self):
        return [3 if self.is_local else int(self.is_remote), int(self.is_on)]

    def content(self, number):
        if number == 70:
            return bytes(self.state())
        if number in self.bits:
            return bytes([self.masks[number], self.bits[number]])
        if number in self.words:
            return b"".join(word.to_bytes(2) for word in self.words[number])
        require(number in self.fixed, UNDEFINED)
        return self.fixed[number]

    def query(self, number, length):
        """Guide 1.8: a query gives the object's length. For a string it may give less, but never more."""
        if number in self.texts:
            require(length <= self.text_lengths[number], WRONG_LENGTH)
            return (self.texts[number] + b"\0")[: self.text_lengths[number]]
        data = self.content(number)
        require(length == len(data), WRONG_LENGTH)
        if number == 77 and self.clears_alarms_on_read:
            self.fixed[77] = bytes(6)
        return data

    def send(self, number, data):
        try:
            self._take(number, data)
        except Refusal as refusal:
            self.refused_writes.append((number, data.hex(), refusal.args[0]))
            raise
        self.writes.append((number, data.hex()))

    def _take(self, number, data):
        if number not in self.texts:
            require(len(data) == len(self.content(number)), WRONG_LENGTH)
        require(number == 7 or number in self.words or number in self.bits, NO_ACCESS)
        require(not self.is_local, IS_LOCAL)
        require(self.is_remote or (number, data[0]) == (54, 0x10), NO_ACCESS)
        self.check_access(number)
        if number == 7:
            self.texts[7] = data.partition(b"\0")[0]
        elif number in self.bits:
            mask, value = data
            require(mask and not mask & ~self.masks[number], NOT_POSSIBLE)
            # Cards 9.3.2: "Never set input/output and remote control simultaneously".
            require(number != 54 or mask & 0x11 != 0x11, NOT_POSSIBLE)
            self.take_bits(number, mask, self.bits[number] & ~mask | value & mask)
        else:
            self.words[number] = self.checked(number, list(struct.unpack(f">{len(data) // 2}H", data)))

    def check_access(self, number):
        """Column 4 of the object list."""

    def take_bits(self, number, mask, value):
        self.bits[number] = value

    def checked(self, number, words):
        require(max(words) <= FULL, TOO_HIGH)
        return words


class Load(Device):
    """An EL 3160-60 (cards 9.3.5). Before firmware 3.01, two of its strings are shorter."""

    CV, BATTERY, AB = 1, 1, 2

    def __init__(self, short_strings=False):
        super().__init__("EL 3160-060", {2: 160, 3: 60, 4: 400, 37: 10, 57: 400, 69: 0})
        self.text_lengths |= {1: 13, 8: 13, 10: 13, 11: 13, 13: 7} | ({6: 9, 8: 11} if short_strings else {})
        self.fixed |= {19: b"\0\2", 64: b"\x80\x01"}
        self.words = {number: [0] for number in (41, 50, 51, 52, 53, 55, *range(59, 64), *range(65, 69))}
        self.words |= {number: [0x0200 if number < 85 else 0x0100] for number in range(80, 90)}
        self.words |= {90: [0x4064], 91: [0x4064], 92: [0x201E]}
        self.masks[54] = 0x7F

    @property
    def regulation(self):
        return self.bits[54] >> 1 & 7

    @property
    def level(self):
        return self.bits[54] >> 5 & 3

    def state(self):
        first, second = super().state()
        first |= self.level << 5 | (self.level == self.BATTERY and self.is_on) << 4
        return [first, second | (3, 4, 2, 0, 1)[self.regulation] << 3]

    def check_access(self, number):
        require(number not in (50, 59, 80, 85) or self.regulation == self.CV, NO_ACCESS)
        # The SCPI chapter of the cards' manual: times "only if Level A/B operation [is] activated".
        require(number not in (90, 91, 92) or self.level == self.AB, NO_ACCESS)

    def take_bits(self, number, mask, value):
        require(mask & 0x0E in (0, 0x0E) and mask & 0x60 in (0, 0x60), NOT_POSSIBLE)
        regulation, level = value >> 1 & 7, value >> 5 & 3
        require(regulation <= 4, TOO_HIGH)
        require((regulation, level) != (self.CV, self.BATTERY), NOT_POSSIBLE)
        self.bits[54] = value

    def checked(self, number, words):
        if number >= 90:
            return [rounded_time(words[0], RISE_TIMES if number == 92 else PULSE_TIMES)]
        # The same chapter: "the HIGH set value always has to be greater than the LOW set value".
        if 80 <= number < 85:
            require(words > self.words[number + 5], TOO_LOW)
        elif number >= 85:
            require(words < self.words[number - 5], TOO_HIGH)
        return super().checked(number, words)


class Supply(Device):
    def content(self, number):
        if number == 72:
            return b"".join(self.words.get(each, [FULL])[0].to_bytes(2) for each in (50, 51, 52))
        return super().content(number)


class Ps8000(Supply):
    """A PS 8065-10 (cards 9.3.7). It has no power adjustment: object 52 can be read, but not set."""

    def __init__(self):
        super().__init__("PS 8065-10", {2: 65, 3: 10, 4: 650})
        self.words = {38: [FULL], 50: [0], 51: [0]}
        self.words |= {number: [FULL, 0] if number % 2 else [0, 0, FULL] for number in range(22, 32)}
        self.fixed[52] = FULL.to_bytes(2)


class Psi800R(Supply):
    """A PSI 800 R (cards 9.3.8), with the type that its list shows. It has no set value for power."""

    clears_alarms_on_read = False

    def __init__(self):
        super().__init__("PS8065-10", {2: 65, 3: 10, 4: 650, 5: 16})
        self.words = {38: [FULL], 50: [0], 51: [0]}
        self.fixed[19] = b"\0\4"


class Psi(Supply):
    """A PSI 9080-100 or a PSI 8080-40 (cards 9.3.4 and 9.3.6), without the option for internal resistance.

    Its supervision times are 0, which is below the range that it takes. It stores a function, but runs none.
    """

    clears_alarms_on_read = False
    PROFILE = (*range(21, 48), 50, 51, 52)

    def __init__(self, series=9000, power_adjustment=True):
        name, current, power = ("PSI 9080-100", 100, 3000) if series == 9000 else ("PSI 8080-40", 40, 1000)
        super().__init__(name, {2: 80, 3: current, 4: power, 5: 16})
        self.fixed[73] = bytes(6)
        self.words = {number: [0, 0] for number in (*range(22, 30), 40, 43)}
        self.words |= {number: [FULL] for number in (30, 32, 34, 38, 52)}
        self.words |= {31: [0], 33: [0], 50: [0], 51: [0], 39: [FULL, 0], 42: [FULL, 0], 47: [0, 0, 0]}
        self.masks = {20: 0x67, 21: 0x0F, 36: 0xDB if series == 9000 else 0x1B, 54: 0x53}
        self.masks |= dict.fromkeys((44, 45, 46), 0x33)
        self.masks[90] = 0x25
        self.words |= {91: [0x0100, 0, 1]} | {number: [FULL, 0, 1] for number in range(92, 97)}
        self.words |= {number: [0, 0, 0] for number in range(97, 147)}
        self.bits = dict.fromkeys(self.masks, 0)
        if series == 9000:
            self.texts |= dict.fromkeys(range(14, 19), b"")
            self.text_lengths = dict.fromkeys(self.texts, 16)
            self.fixed |= {19: b"\0\1", 80: b"\x60\0", 81: b"\xff\0"}
        if not power_adjustment:
            del self.words[34], self.words[52]
        self.profiles = {number: self._present() for number in range(5)}

    def _present(self):
        return [{n: each[n] for n in self.PROFILE if n in each} for each in (self.words, self.bits)]

    def content(self, number):
        require(number not in (35, 53), NO_ACCESS)
        require(number not in (56, 58, 74, 75, 78), NO_FUNCTION)
        require(number not in range(91, 147) or self.bits[90] & 0x01, NO_FUNCTION)
        return super().content(number)

    def check_access(self, number):
        require(not ((20 <= number <= 47 or number >= 90) and self.is_on), NOT_IN_STANDBY)

    def take_bits(self, number, mask, value):
        if number == 20:
            require(value & 7 <= 4, TOO_HIGH)
            if value & 0x40:
                self.profiles[value & 7] = self._present()
            if value & 0x20:
                self.words |= self.profiles[value & 7][0]
                self.bits |= self.profiles[value & 7][1]
        require(number != 54 or not value & 0x40, NO_FUNCTION)
        if number == 54 and value & 0x02:
            self.fixed[77] = bytes(6)
        self.bits[number] = value & {20: 0x07, 54: 0x11, 90: 0x01}.get(number, 0xFF)

    def checked(self, number, words):
        if number >= 97:
            return [words[0] and rounded_time(words[0], SUPPLY_TIMES), *super().checked(number, words[1:])]
        if number in (39, 40, 42, 43, 47):
            return super().checked(number, words[:1]) + [rounded_time(w, SUPPLY_TIMES) for w in words[1:]]
        # Guide 3.6: the adjustment limits narrow the range of the set values.
        highest, lowest = {50: (30, 31), 51: (32, 33), 52: (34, None)}.get(number, (None, None))
        require(words <= self.words.get(highest, words), TOO_HIGH)
        require(words >= self.words.get(lowest, words), TOO_LOW)
        return super().checked(number, words)
