BEGIN {
    speed = 90.0; flap = "up" == "down"
    if (speed < 2.5) { print "stalled" > "/dev/stderr"; exit 1 }
    print "lift = " (1 + flap) * sqrt(speed); print "drag = " (1 + 2 * flap) * speed / 2
}
