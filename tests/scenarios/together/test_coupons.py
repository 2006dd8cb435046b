import pytest


@pytest.mark.parametrize(
    ("duration", "charges"),
    [
        ({}, [1000, 1250, 5000, 5000]),
        ({"duration": "REPEATING", "periods": 2}, [1000, 1250, 3500, 5000]),
        ({"duration": "FOREVER"}, [1000, 1250, 3500, 3500]),
    ],
)
def test_a_change_that_a_coupon_discounts_first_takes_one_of_its_periods(shop, duration, charges):
    sub = shop.join(shop.plan(1000))
    shop.patch(sub.path, {"couponCode": shop.coupon("PERCENTAGE", 30, **duration)})
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(5000))  # 2500 less 750, less 500 of unused time.
    shop.advance_to("2027-08-01")
    assert sub.charges == charges


def test_seats_do_not_use_up_a_repeating_coupon(shop):
    sub = shop.join(
        shop.plan(1000), couponCode=shop.coupon("PERCENTAGE", 50, duration="REPEATING", periods=2)
    )
    shop.advance_to("2027-06-16")
    sub.change(quantity=2)
    shop.advance_to("2027-08-01")
    assert sub.charges == [500, 250, 1000, 2000]


def test_the_code_that_it_holds_is_no_change(shop):
    code = shop.coupon("PERCENTAGE", 30, maxUses=1)
    sub = shop.join(shop.plan(1000), couponCode=code)
    shop.patch(sub.path, {"couponCode": code.lower()})
    shop.advance_to("2027-08-01")
    assert (sub.charges, sub.row.coupon.times_used) == ([700, 1000, 1000], 1)


def test_null_removes_a_coupon_and_leaving_it_out_keeps_it(shop):
    sub = shop.join(shop.plan(1000), couponCode=shop.coupon("PERCENTAGE", 30, duration="FOREVER"))
    shop.patch(sub.path, {"daysToPay": 10})
    shop.advance_to("2027-07-01")
    assert shop.patch(sub.path, {"couponCode": None})["couponCode"] is None
    shop.advance_to("2027-08-01")
    assert sub.charges == [700, 700, 1000]


@pytest.mark.parametrize(("day", "charge"), [("16", 2000), ("04", 3600), ("01", 4000)])
def test_a_change_of_seats_leaves_the_whole_of_a_fixed_coupon(shop, day, charge):
    sub = shop.join(shop.plan(4000), couponCode=shop.coupon("FIXED", 800))
    shop.advance_to(f"2027-06-{day}")
    sub.change(quantity=2)
    assert sub.charges == [3200, charge]


def test_a_fixed_coupon_never_becomes_credit(shop):
    sub = shop.join(shop.plan(4000), couponCode=shop.coupon("FIXED", 3000))
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(0))
    assert (sub.charges, sub.balance) == ([1000], 1000)


@pytest.mark.parametrize(("seats", "charges", "balance"), [(9, [5000], 250), (11, [5000, 500], 0)])
def test_a_percentage_that_has_run_out_stays_on_its_seats(shop, seats, charges, balance):
    sub = shop.join(shop.plan(1000), quantity=10, couponCode=shop.coupon("PERCENTAGE", 50))
    shop.advance_to("2027-06-16")
    sub.change(quantity=seats)
    assert (sub.charges, sub.balance) == (charges, balance)


def test_a_downgrade_costs_nothing_in_a_free_month(shop):
    sub = shop.join(shop.plan(4000), couponCode=shop.coupon("PERCENTAGE", 100))
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(2000))
    shop.advance_to("2027-07-01")
    assert (sub.charges, sub.balance) == ([2000], 0)
